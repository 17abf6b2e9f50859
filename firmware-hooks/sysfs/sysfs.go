// Package sysfs reads and writes the kernel's attributes of devices.
package sysfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Dir is a folder in sysfs, or its root.
type Dir string

// Join returns a folder below d.
func (d Dir) Join(name string) Dir { return Dir(filepath.Join(string(d), name)) }

// Name returns the folder's own name.
func (d Dir) Name() string { return filepath.Base(string(d)) }

// Has reports whether an attribute, a folder or a link's target exists.
func (d Dir) Has(name string) bool {
	_, err := os.Stat(string(d.Join(name)))
	return err == nil
}

// Gone reports whether the folder is known not to exist, which is more than that it can't be read.
func (d Dir) Gone() bool {
	_, err := os.Stat(string(d))
	return errors.Is(err, os.ErrNotExist)
}

// Children returns what is in the folder with a name that starts with prefix, in order.
func (d Dir) Children(prefix string) []Dir {
	entries, _ := os.ReadDir(string(d)) // a class that the kernel lacks has no devices
	var children []Dir
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			children = append(children, d.Join(entry.Name()))
		}
	}
	return children
}

// Text returns an attribute without its padding, or "" if it can't be read.
func (d Dir) Text(name string) string {
	text, _ := os.ReadFile(string(d.Join(name)))
	return strings.Trim(string(text), " \t\n\x00")
}

// Number returns a decimal attribute.
func (d Dir) Number(name string) (value int, ok bool) {
	value, err := strconv.Atoi(d.Text(name))
	return value, err == nil
}

// Set writes an attribute that exists.
func (d Dir) Set(name, value string) error {
	file, err := os.OpenFile(string(d.Join(name)), os.O_WRONLY|os.O_TRUNC, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(value)
	return errors.Join(err, file.Close())
}

// Number is a block device's major and minor number.
type Number struct{ Major, Minor uint32 }

// NumberOf returns the number of the block device at a path. An image file has none.
func NumberOf(path string) (number Number, ok bool) {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return Number{}, false
	}
	return Number{unix.Major(stat.Rdev), unix.Minor(stat.Rdev)}, true
}

// Block returns the folder, under the root d, of a block device.
func (d Dir) Block(number Number) Dir {
	return d.Join(fmt.Sprintf("dev/block/%d:%d", number.Major, number.Minor))
}

// Disk returns the folder, under the root d, of the whole disk that a block device is or is part of.
func (d Dir) Disk(number Number) (disk Dir, ok bool) {
	path, err := filepath.EvalSymlinks(string(d.Block(number)))
	if Dir(path).Has("partition") {
		path = filepath.Dir(path)
	}
	return Dir(path), err == nil
}
