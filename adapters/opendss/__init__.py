"""OpenDSS scripts. dss-python makes their elements; ciflow runs the script, and solves."""
