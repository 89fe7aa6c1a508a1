"""Writes the test workbooks with two libraries that share no code with the reader.

Run it in this folder, with openpyxl 3.1 and XlsxWriter 3.3 installed.
"""

import datetime

import openpyxl
import xlsxwriter


def with_openpyxl() -> None:
    book = openpyxl.Workbook()
    book.active.title = "Cover"
    book.active.append(["SIM order 4711", "=1+1"])
    sheet = book.create_sheet("SIMs")
    sheet.append(["Delivered SIM cards"])
    sheet.merge_cells("A1:D1")
    sheet.append([])
    sheet.append(["Endpoint", "MSISDN", "ICCID", "IMEI", "Binding", "Hold", "Activated", "PIN 1", "Port"])
    sheet.append(["zähler-1", 15105550101, "8901260000000000011", 1010587184529, "UQS", True, datetime.date(2026, 3, 15), 4321, 5683.0])
    sheet["D4"].number_format = "000000000000000"
    sheet.append([])
    sheet.append([356938035643809, 447700900102.0, 8901260000000000012])
    sheet["B6"].number_format = "0.00E+00"
    sheet.merge_cells("E4:E6")
    sheet.append(["m3", 4915112345678])
    sheet["B7"].number_format = "+0"
    sheet.row_dimensions[7].hidden = True
    sheet.append(["Total", "=COUNT(B4:B7)"])
    old = book.create_sheet("Old")
    old.append(["endpoint", "number", "dtls.key"])
    old.append(["m9", "+15105550109", '=CONCAT("00","11")'])
    old.sheet_state = "hidden"
    book.save("openpyxl.xlsx")


def with_xlsxwriter() -> None:
    with xlsxwriter.Workbook("xlsxwriter.xlsx") as book:
        north, south = book.add_worksheet("North"), book.add_worksheet("South")
        north.write_row("B2", ["Endpoint\nName", "Phone Number"])
        north.write_formula("B3", '="m"&1', None, "m1")
        north.write_number("C3", 15105550101, book.add_format({"num_format": "#,##0.00"}))
        north.write_rich_string("B4", "m", book.add_format({"bold": True}), "2")
        north.write_formula("C4", "=C3+1", None, 15105550102)
        north.write("F4", "call Bob")
        south.write_row("A1", ["endpoint", "number"])
        south.write_formula("A2", "=VLOOKUP(1,North!A:B,2,0)", None, "#N/A")
        south.write_string("B2", "+15105550103")
        south.write_row("A3", [8901260000000000012, "+15105550104"])


with_openpyxl()
with_xlsxwriter()
