"""What every part uses: errors, validation, files and progress."""
