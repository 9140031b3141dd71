"""Find the time of each row of a table, as a number in the model's unit.

The reader sees every column that could hold the time or a part of it, and the rows in the file's own order.
Where a file can be read in two ways, it refuses or warns, and names the option that decides.

read      `read_times`: picks the column, and converts what it holds to the model's unit.
split     Joins a time that is split over columns, such as year and week, or date and hour.
packed    Reads numbers such as 202249 and 20221231 as weeks and dates.
wraps     Counts on where a clock or a week number starts again, with no column to say so.
source    The columns that could be the time, with the user's options.
periods   Calendar weeks (ISO 8601 and MMWR) and months.
dates     Dates, as text, typed values or a spreadsheet's serial numbers.
clocks    Durations and times of day.
names     What a column's name says that it holds.
"""
