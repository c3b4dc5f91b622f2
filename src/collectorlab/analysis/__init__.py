"""The methods: a table in, a table or a small frozen result out."""
