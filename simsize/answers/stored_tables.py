from simsize.answers.lookups import question as question
from simsize.answers.lookups import table as table
from simsize.answers.lookups import tables as tables
