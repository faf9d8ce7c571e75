"""Programs on arrays and on jets, and their scores and Hessians on fixed rows."""
