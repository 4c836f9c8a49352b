"""Fill the gaps of a table or an array with a model's values.

guessing  which columns are labels and which are values
plan      count the gaps, and fit the model that fills them
rows      fill the rows that a table has, and make those that it lacks (absent, labels)
frames    put them together as the sort of table that was given; writing stores them
arrays    fill an array
summary   what was done
"""
