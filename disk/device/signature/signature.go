// Package signature recognises what other software keeps on a drive, so that
// the drive isn't formatted by mistake.
package signature

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

// window is how much is read at each end of a drive. All signatures lie inside it.
const window = 1 << 20

const kib = 1024

// ends is the start and the end of a drive.
type ends struct {
	head, tail []byte
	size       int64
}

// has reports whether magic is at offset.
func (e *ends) has(offset int64, magic string) bool {
	return bytes.HasPrefix(e.from(offset), []byte(magic))
}

func (e *ends) from(offset int64) []byte {
	tailStart := e.size - int64(len(e.tail))
	switch {
	case offset < 0 || offset >= e.size:
		return nil
	case offset >= tailStart:
		return e.tail[offset-tailStart:]
	case offset < int64(len(e.head)):
		return e.head[offset:]
	}
	return nil
}

// kind is one thing that a drive may hold.
type kind struct {
	name    string
	matches func(*ends) bool
}

// at matches magic at any of the offsets. A negative one counts from the end.
func at(magic string, offsets ...int64) func(*ends) bool {
	return func(e *ends) bool {
		return slices.ContainsFunc(offsets, func(offset int64) bool {
			if offset < 0 {
				offset += e.size
			}
			return e.has(offset, magic)
		})
	}
}

// kinds lists containers before what they may contain, and short magic numbers last.
func kinds() []kind {
	return []kind{
		{"a Linux RAID member", isLinuxRAID},
		{"an Intel RAID member", at("Intel Raid ISM Cfg Sig. ", -1024, -8192)},
		{"a DDF RAID member", at("\xde\x11\xde\x11", -512, -4096)},
		{"an LVM physical volume", at("LABELONE", 0, 512, 1024, 1536)},
		{"a LUKS encrypted volume", at("LUKS\xba\xbe", 0)},
		{"a LUKS encrypted volume", at("SKUL\xba\xbe", 16*kib)},
		{"a BitLocker encrypted volume", at("-FVE-FS-", 3)},
		{"a Ceph BlueStore device", at("bluestore block device", 0)},
		{"a bcache device", at("\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81", 4*kib+24)},
		{"a bcachefs file system", at("\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef", 4*kib+24)},
		{"a VDO volume", at("dmvdo001", 0)},
		{"a Stratis pool member", at("!Stra0tis\x86\xff\x02^Arh", 512+4, 9*512+4)},
		{"a VMFS volume", at("\x0d\xd0\x01\xc0", window)},
		{"a ZFS pool member", isZFS},
		{"an ISO 9660 file system", at("CD001", 32*kib+1)},
		{"a UDF file system", at("BEA01", 32*kib+1)},
		{"a GPT partition table", at("EFI PART", 512, 4096, -512, -4096)},
		{"an XFS file system", at("XFSB", 0)},
		{"a Btrfs file system", at("_BHRfS_M", 64*kib+64)},
		{"an NTFS file system", at("NTFS    ", 3)},
		{"an exFAT file system", at("EXFAT   ", 3)},
		{"a ReFS file system", at("ReFS\x00", 3)},
		{"a FAT file system", at("FAT32   ", 82)},
		{"a FAT file system", at("FAT1", 54)},
		{"an APFS container", at("NXSB", 32)},
		{"an HFS+ file system", at("H+\x00\x04", kib)},
		{"an HFS+ file system", at("HX\x00\x05", kib)},
		{"an F2FS file system", at("\x10\x20\xf5\xf2", kib)},
		{"an EROFS file system", at("\xe2\xe1\xf5\xe0", kib)},
		{"a SquashFS file system", at("hsqs", 0)},
		{"a JFS file system", at("JFS1", 32*kib)},
		{"a ReiserFS file system", at("ReIsEr", 8*kib+52, 64*kib+52)},
		{"an OCFS2 file system", at("OCFSV2", kib, 2*kib, 4*kib, 8*kib)},
		{"a GFS2 file system", at("\x01\x16\x19\x70", 64*kib)},
		{"a UFS file system", at("\x19\x01\x54\x19", 64*kib+1372)},
		{"swap space", at("SWAPSPACE2", 4*kib-10, 16*kib-10, 64*kib-10)},
		{"a hibernation image", at("S1SUSPEND", 4*kib-10, 16*kib-10, 64*kib-10)},
		{"a QCOW disk image", at("QFI\xfb", 0)},
		{"a VMDK disk image", at("KDMV", 0)},
		{"a VHDX disk image", at("vhdxfile", 0)},
		{"a tar archive", at("ustar", 257)},
		{"a ZIP archive", at("PK\x03\x04", 0)},
		{"an SQLite database", at("SQLite format 3\x00", 0)},
		{"an ext4 file system", isExt(4)},
		{"an ext3 file system", isExt(3)},
		{"an ext2 file system", isExt(2)},
		{"an MBR partition table", at("\x55\xaa", 510)},
	}
}

// Identify names what a drive holds, in words that follow "holds", such as "an
// ext4 file system". It returns "" if it recognises nothing. It doesn't know Basalt's labels.
func Identify(queue device.Queue, drive device.Device) (string, error) {
	e, err := readEnds(queue, drive)
	if err != nil {
		return "", err
	}
	for _, k := range kinds() {
		if k.matches(e) {
			return k.name, nil
		}
	}
	return "", nil
}

// Erase durably zeroes both ends of a drive, so that no other software takes it for its own.
func Erase(queue device.Queue, drive device.Device) error {
	requests, _ := bothEnds(drive, device.WriteFlush)
	return queue.Do(requests)
}

func readEnds(queue device.Queue, drive device.Device) (*ends, error) {
	requests, e := bothEnds(drive, device.Read)
	return e, queue.Do(requests)
}

func bothEnds(drive device.Device, op device.Op) ([]device.Request, *ends) {
	size := drive.Size()
	length := min(size, window+device.BlockSize)
	e := &ends{head: buffer.Aligned(int(length)), tail: buffer.Aligned(int(length)), size: size}
	return []device.Request{
		{Device: drive, Op: op, Data: e.head},
		{Device: drive, Op: op, Data: e.tail, Offset: size - length},
	}, e
}

// isLinuxRAID looks where metadata versions 1.1, 1.2, 1.0 and 0.90 keep their superblocks.
func isLinuxRAID(e *ends) bool {
	return at("\xfc\x4e\x2b\xa9", 0, 4*kib, -8*kib, e.size&^(64*kib-1)-64*kib)(e)
}

// isZFS looks for an uberblock, of either byte order, in the first label and the last.
func isZFS(e *ends) bool {
	const label = 256 * kib
	for _, start := range []int64{0, e.size&^(label-1) - label} {
		for offset := start + label/2; offset < start+label; offset += kib {
			if e.has(offset, "\x0c\xb1\xba\x00\x00\x00\x00\x00") || e.has(offset, "\x00\x00\x00\x00\x00\xba\xb1\x0c") {
				return true
			}
		}
	}
	return false
}

// isExt matches the ext family from the given generation on, which shows in the superblock's features.
func isExt(generation int) func(*ends) bool {
	const (
		hasJournal    = 0x4
		newerThanExt3 = ^uint32(0x1f)
		compatible    = kib + 92
		incompatible  = kib + 96
		magicNumber   = kib + 56
	)
	return func(e *ends) bool {
		if !e.has(magicNumber, "\x53\xef") {
			return false
		}
		switch generation {
		case 4:
			return binary.LittleEndian.Uint32(e.head[incompatible:])&newerThanExt3 != 0
		case 3:
			return binary.LittleEndian.Uint32(e.head[compatible:])&hasJournal != 0
		}
		return true
	}
}
