"""What a class says about a row. `protocol.py` has what each kind of item must offer."""
