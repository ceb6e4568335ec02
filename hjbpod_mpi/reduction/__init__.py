"""Snapshots -> POD basis -> reduced model."""
