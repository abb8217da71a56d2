"""What a study asks: the study file, its expressions, and the frozen records that they become."""
