//! The same rows, as other programs would save them. Column 2 is a time and column 3 a number.

use std::io::{Cursor, Write};

use parquet::data_type::{ByteArrayType, DoubleType, Int64Type};
use parquet::file::writer::SerializedFileWriter;
use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use zip::write::SimpleFileOptions;
use zip::{ZipArchive, ZipWriter};

pub fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(content).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str, little_endian: bool) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(if little_endian { u16::to_le_bytes } else { u16::to_be_bytes })
        .collect()
}

/// The rows are in the last sheet, below a title.
pub fn workbook<const N: usize>(sheets: &[&str], header: &[&str; N], rows: &[[&str; N]]) -> Vec<u8> {
    let (mut workbook, date) = (Workbook::new(), Format::new().set_num_format("dd/mm/yyyy hh:mm"));
    for name in sheets {
        workbook.add_worksheet().set_name(*name).unwrap().write(0, 0, "A title").unwrap();
    }
    let sheet = workbook.worksheet_from_index(sheets.len() - 1).unwrap();
    sheet.write_row(2, 0, *header).unwrap();
    for (line, row) in (3..).zip(rows) {
        sheet.write_row(line, 0, *row).unwrap().write(line, 3, row[3].parse::<f64>().unwrap()).unwrap();
        if let Some(number) = row[1].parse::<u32>().ok().filter(|_| row[1].starts_with('0')) {
            sheet.write_with_format(line, 1, number, &Format::new().set_num_format("0".repeat(row[1].len()))).unwrap();
        }
        sheet
            .write_with_format(line, 2, ExcelDateTime::parse_from_str(row[2].trim_end_matches(" UTC")).unwrap(), &date)
            .unwrap();
    }
    workbook.save_to_buffer().unwrap()
}

/// Takes out each formula's result of 0, as libraries such as openpyxl leave a formula.
pub fn without_results(workbook: Vec<u8>) -> Vec<u8> {
    let (mut from, mut to) = (ZipArchive::new(Cursor::new(workbook)).unwrap(), ZipWriter::new(Cursor::new(Vec::new())));
    for index in 0..from.len() {
        let part = from.by_index(index).unwrap();
        to.start_file(part.name().unwrap(), SimpleFileOptions::default()).unwrap();
        to.write_all(std::io::read_to_string(part).unwrap().replace("</f><v>0</v>", "</f><v/>").as_bytes()).unwrap();
    }
    to.finish().unwrap().into_inner()
}

/// An empty cell is a null, and each row is a row group.
pub fn parquet<const N: usize>(header: &[&str; N], rows: &[[&str; N]]) -> Vec<u8> {
    let column = |(at, name)| match at {
        2 => format!("required int64 {name} (TIMESTAMP(MICROS, true));"),
        3 => format!("required double {name};"),
        _ => format!("optional binary {name} (UTF8);"),
    };
    let schema = parquet::schema::parser::parse_message_type(&format!(
        "message m {{ {} }}",
        header.iter().enumerate().map(column).collect::<String>()
    ));
    let properties =
        parquet::file::properties::WriterProperties::builder().set_compression(parquet::basic::Compression::SNAPPY);
    let mut writer = SerializedFileWriter::new(Vec::new(), schema.unwrap().into(), properties.build().into()).unwrap();
    for row in rows {
        let mut group = writer.next_row_group().unwrap();
        for (at, text) in row.iter().enumerate() {
            let mut column = group.next_column().unwrap().unwrap();
            match at {
                2 => column.typed::<Int64Type>().write_batch(
                    &[text.replace(" UTC", "Z").parse::<jiff::Timestamp>().unwrap().as_microsecond()],
                    None,
                    None,
                ),
                3 => column.typed::<DoubleType>().write_batch(&[text.parse().unwrap()], None, None),
                _ if text.is_empty() => column.typed::<ByteArrayType>().write_batch(&[], Some(&[0]), None),
                _ => column.typed::<ByteArrayType>().write_batch(&[(*text).into()], Some(&[1]), None),
            }
            .unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    writer.into_inner().unwrap()
}
