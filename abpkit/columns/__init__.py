"""What tables and logs share: the types of columns, their rules, and the way to and from files."""
