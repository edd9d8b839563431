"""Archives and files into pages, figures and exports."""
