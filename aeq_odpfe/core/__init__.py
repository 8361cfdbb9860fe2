"""What all folders share: the model as plain arrays, the options, and the running of a job."""
