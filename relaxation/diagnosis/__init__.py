"""The verdict, the conflicts, the repairs, and their check by simulation."""
