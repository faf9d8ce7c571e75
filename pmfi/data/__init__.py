"""Tables: reading them, coding their columns and describing their survey design."""
