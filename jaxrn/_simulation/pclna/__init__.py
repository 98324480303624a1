"""The phase-corrected LNA (Truman-Williams and Minas), and its automatic set-up."""
