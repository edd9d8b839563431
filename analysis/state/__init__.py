"""What an analysis saves for its successor, and the migration of earlier formats."""
