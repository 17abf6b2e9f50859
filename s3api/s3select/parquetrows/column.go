package parquetrows

import (
	"bufio"
	"errors"
	"hash/crc32"
	"io"
	"math/bits"
	"slices"

	"github.com/parquet-go/parquet-go/encoding/rle"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"

	"github.com/basaltstore/basalt/s3api/s3select/value"
)

const (
	bufferSize = 64 << 10
	// The header of a page is short, unless its writer has put whole values in it as statistics.
	usualHeader, maxHeader = 256, 4 << 20
	// columnCost is the memory of a column that is read, besides its buffers and its name.
	columnCost = 1024
	// valueCost is the most memory that decoding takes for each value, besides its bytes.
	valueCost = 16
	// oldDictionary is PLAIN_DICTIONARY, which older writers put for RLE_DICTIONARY.
	oldDictionary format.Encoding = 2
)

// column reads one leaf of a row group, a page at a time.
type column struct {
	*leaf
	reader *reader
	codec  format.CompressionCodec
	input  *bufio.Reader

	dictionary values
	page       values
	indexes    []int32 // into the dictionary, in place of the page's values
	indexed    bool
	levels     []byte
	rows, row  int // of the page
	taken      int // values of the page that weren't null

	stored, plain                  []byte
	inputCost, pageCost, wordsCost int64
	current                        value.Value
}

func (c *column) open(m *chunkMetadata) error {
	start := m.start()
	if start < 0 || m.TotalCompressedSize < 0 || m.TotalCompressedSize > c.reader.file.Size-start || m.Type != c.Type.V {
		return errors.New("the footer puts it outside the file, or gives it two types")
	}
	// A small column gets a small buffer, so that a file may have thousands of them.
	if size := min(max(m.TotalCompressedSize, usualHeader), bufferSize); c.inputCost < size || c.inputCost > bufferSize {
		if err := c.reader.charge(&c.inputCost, size); err != nil {
			return err
		}
		c.input = bufio.NewReaderSize(nil, int(size))
	}
	c.input.Reset(io.NewSectionReader(c.reader.file, start, m.TotalCompressedSize))
	c.codec, c.dictionary, c.rows, c.row = m.Codec, values{}, 0, 0
	return nil
}

// advance sets current to the next row's value.
func (c *column) advance() (err error) {
	for c.row == c.rows {
		if err := c.readPage(); err != nil {
			return err
		}
	}
	if c.row++; c.defined > 0 && c.levels[c.row-1] != c.defined {
		c.current = value.OfNull()
		return nil
	}
	from, i := &c.page, c.taken
	if c.taken++; c.indexed {
		from, i = &c.dictionary, int(uint32(c.indexes[i]))
	}
	if i >= from.count {
		return errors.New("a value lies beyond its dictionary")
	}
	c.current, err = c.convert(from.at(i))
	return err
}

func (c *column) readHeader() (h format.PageHeader, err error) {
	for size := usualHeader; size <= maxHeader; size *= 4 {
		if size > c.input.Size() {
			// Decoding copies the header. A cost above bufferSize also makes open drop this chain of buffers.
			if err := c.reader.charge(&c.inputCost, c.inputCost+bufferSize+2*int64(size)); err != nil {
				return h, err
			}
			c.input = bufio.NewReaderSize(c.input, size)
		}
		head, err := c.input.Peek(size)
		w := walker{rest: head}
		if w.thrift(thriftStruct, 0); !w.failed {
			head = head[:len(head)-len(w.rest)]
			_, _ = c.input.Discard(len(head)) // it has been peeked at
			return h, thrift.Unmarshal(new(thrift.CompactProtocol), head, &h)
		}
		if err != nil {
			break
		}
	}
	return h, errors.New("a page is missing, or its header is malformed")
}

func (c *column) readPage() error {
	h, err := c.readHeader()
	if err != nil {
		return err
	}
	n := max(h.DataPageHeader.V.NumValues, h.DataPageHeaderV2.V.NumValues, h.DictionaryPageHeader.V.NumValues)
	if h.CompressedPageSize < 0 || h.UncompressedPageSize < 0 {
		return errCounts
	}
	held := &c.pageCost
	if h.Type == format.DictionaryPage {
		held = &c.wordsCost
	}
	cost := int64(h.CompressedPageSize) + int64(h.UncompressedPageSize) + int64(n)*valueCost
	reserve := func(more int64) error { return c.reader.charge(held, max(*held, cost+more)) }
	if err := reserve(0); err != nil {
		return err
	}
	c.stored = slices.Grow(c.stored[:0], int(h.CompressedPageSize))[:h.CompressedPageSize]
	if _, err := io.ReadFull(c.input, c.stored); err != nil {
		return errors.New("a page is cut short")
	}
	if h.CRC != 0 && uint32(h.CRC) != crc32.ChecksumIEEE(c.stored) {
		return errors.New("a page doesn't match its checksum")
	}
	return c.decodePage(&h, int(n), reserve)
}

func (c *column) decodePage(h *format.PageHeader, n int, reserve func(int64) error) error {
	stored, size, v2 := walker{rest: c.stored}, int(h.UncompressedPageSize), &h.DataPageHeaderV2.V
	var levels []byte
	if h.Type == format.DataPageV2 {
		stored.take(uint64(v2.RepetitionLevelsByteLength))
		levels = stored.take(uint64(v2.DefinitionLevelsByteLength))
		size -= len(c.stored) - len(stored.rest)
	}
	if stored.failed || size < 0 {
		return errCounts
	}
	data := walker{rest: stored.rest}
	if c.codec != format.Uncompressed && size > 0 && (!v2.IsCompressed.Valid || v2.IsCompressed.V) {
		c.plain = slices.Grow(c.plain[:0], size)[:size]
		if err := c.reader.decompress(c.codec, c.plain, stored.rest); err != nil {
			return err
		}
		data.rest = c.plain
	}
	switch h.Type {
	case format.DictionaryPage:
		c.stored, c.plain = nil, nil // the dictionary keeps them
		return c.dictionary.decode(c.leaf, format.Plain, data.rest, n, reserve)
	case format.DataPageV2:
		return c.decodeRows(v2.Encoding, levels, data.rest, n, reserve)
	case format.DataPage:
		if c.defined > 0 {
			if levels = data.prefixed(); h.DataPageHeader.V.DefinitionLevelEncoding != format.RLE {
				return errors.New("levels that aren't in the encoding RLE are not supported")
			}
		}
		return c.decodeRows(h.DataPageHeader.V.Encoding, levels, data.rest, n, reserve)
	}
	return nil
}

func (c *column) decodeRows(encoding format.Encoding, levels, data []byte, n int, reserve func(int64) error) (err error) {
	c.rows, c.row, c.taken = n, 0, 0
	if c.defined > 0 {
		if c.levels, err = decodeLevels(c.levels, levels, bits.Len8(c.defined), n); err != nil {
			return err
		}
		for _, level := range c.levels[:c.rows] {
			if level != c.defined {
				n--
			}
		}
	}
	if c.indexed = encoding == format.RLEDictionary || encoding == oldDictionary; !c.indexed || n == 0 {
		return c.page.decode(c.leaf, encoding, data, n, reserve)
	}
	w := walker{rest: data}
	width := int(w.byte())
	if data, err = runsOf(w.rest, width, n); err == nil {
		c.indexes, err = (&rle.Encoding{BitWidth: width}).DecodeInt32(c.indexes, data)
	}
	return err
}
