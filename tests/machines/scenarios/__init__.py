"""Each scenario takes a folder for its logs, boots its own machines, and raises `Fault` if anything is wrong."""
