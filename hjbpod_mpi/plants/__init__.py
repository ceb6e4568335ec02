"""The time step of every kind of model, behind one protocol. Start reading at `stepping.py`."""
