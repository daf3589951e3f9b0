"""From files to a judged model and its HTML report. The command line is the way in."""
