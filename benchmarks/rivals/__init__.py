"""The same equations by other software. These run in the workers too."""
