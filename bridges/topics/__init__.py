"""Topic filters: their algebra, a trie to find overlaps, and widening."""
