"""What the verbs return: labelled arrays, and summaries of weighted samples."""
