"""Which retained values to put right, going by what `runtime/act/retained/` reads on the brokers."""
