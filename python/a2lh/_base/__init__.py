"""What every layer needs: checks, errors, the machine, and the file container."""
