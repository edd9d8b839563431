"""The tables that users give us, as text or as workbooks. What is left out or assumed is logged as a warning."""
