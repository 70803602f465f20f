"""The `krr-tf` command. Each command imports the library when it runs, so that help is quick."""
