"""What can be done with a recording: deciding it again, drawing, exporting and resending it."""
