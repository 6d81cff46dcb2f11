"""Drawing fields and curves with Matplotlib, for notebooks and for the files of a run alike."""
