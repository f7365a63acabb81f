"""The weight of each link, from a table of round trips or prices as people save them."""
