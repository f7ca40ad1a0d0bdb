"""Turn a formula and a table, or arrays, into a numeric sample. No estimation is here."""
