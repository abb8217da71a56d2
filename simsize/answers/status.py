from simsize.answers.listing import status as status
