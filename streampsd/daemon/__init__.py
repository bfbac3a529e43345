"""The asyncio shell around the monitors. It never computes."""
