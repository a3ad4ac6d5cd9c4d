"""The risk job: measures of the loss, with contributions and stresses."""
