"""A model together with its data: what every engine is given.

problem.py    the `Problem`, and how a public function's arguments become one
groups.py     which series may share their work
support.py    the table of what each method cannot do
"""
