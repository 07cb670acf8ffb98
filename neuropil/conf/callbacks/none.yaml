# No callbacks beside those that every run has. Add one as callbacks.NAME._target_=my_lab.Callback.
{}
