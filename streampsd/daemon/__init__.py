"""The live service: an asyncio shell around the monitors. It never computes."""
