"""All SQL.

Every function here takes a connection first, and is run by `Database.read` or `Database.write`, which own
the transaction and repeat it after a passing fault. So the concurrency contract is:

- A function may be run twice, and may have been committed the first time. Each is harmless then.
- Whatever numbers new rows or changes the study's row first calls `studies.lock`.
- Such a transaction is followed by a checkpoint, so an SQLite file alone lacks at most the round in progress.
- Claiming and finishing a task never take that lock, and readers take none at all.
- A replicate is stored once: tasks at a point never overlap, and a task becomes done only once.
"""
