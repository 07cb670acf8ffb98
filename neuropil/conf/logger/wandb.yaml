mode: auto  # online if logged in, else offline
project: neuropil
entity: null
name: null  # by default, that of the run folder
group: null
tags: []
