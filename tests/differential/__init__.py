"""Generated calls, held against a plain loop over the same draws.

python -m tests.differential --cases 1000 --seed 5000
python -m tests.differential --replay 5017
"""
