"""The asyncio service and its health."""
