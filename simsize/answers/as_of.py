from simsize.answers.tagging import TaggedStudy as TaggedStudy
from simsize.answers.tagging import copy_as_of as copy_as_of
