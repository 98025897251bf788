"""The resumable folder of a study or of `reduce`, and the results that it stores."""
