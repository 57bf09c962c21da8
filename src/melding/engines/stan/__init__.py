"""Stan programs, run by CmdStan or PyStan. Start at `model.py`."""
