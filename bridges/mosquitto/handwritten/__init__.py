"""The configs that an operator has written, read as Mosquitto reads them."""
