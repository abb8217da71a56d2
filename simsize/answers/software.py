from simsize.answers.timeline import software_of, versions

listed, merged = versions, software_of
