from simsize.answers.tagging import listed as listed
from simsize.answers.tagging import pin as pin
from simsize.answers.tagging import result as result
