"""What the operator is shown: pure functions from plans and connections to data and pages."""
