package keyring

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// maxFileSize leaves room for a thousand keys, and refuses a drive named by mistake.
const maxFileSize = 64 << 10

const fileComment = "# Basalt master keys, the current one first. Keep a copy away from this machine:\n" +
	"# without it, encrypted objects are lost.\n"

// Keys is the list in a master key file: the current key, then older ones.
type Keys []Key

// Load reads a key file: one key a line as 64 hexadecimal digits, with blank
// lines and comments after "#" ignored.
func Load(path string) (Keys, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the master key: %w", err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the master key: %w", err)
	}
	keys, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("master key file %s: %w", path, err)
	}
	return keys, nil
}

func parse(text []byte) (Keys, error) {
	if len(text) > maxFileSize {
		return nil, fmt.Errorf("it is longer than %d bytes", maxFileSize)
	}
	// Keys are ASCII, so UTF-16 of either byte order differs only by its mark and its zero bytes.
	for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
		text = bytes.TrimPrefix(text, []byte(mark))
	}
	var keys Keys
	for i, line := range strings.Split(strings.ReplaceAll(string(text), "\x00", ""), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		key, err := hex.DecodeString(line)
		if err != nil || len(key) != len(Key{}) {
			return nil, fmt.Errorf("line %d is not a key of 64 hexadecimal digits", i+1)
		}
		keys = append(keys, Key(key))
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no key")
	}
	return keys, nil
}

// Create writes a file with one new key, which only its owner can read. If the
// file exists it is left alone, and the error matches fs.ErrExist.
func Create(path string) (Keys, error) {
	keys := Keys{NewKey()}
	return keys, keys.write(path, os.Link)
}

// Rotate puts a new key at the head of the file. The older keys stay, so the
// pool opens whether or not it has been told of the new one.
func Rotate(path string) (Keys, error) {
	return edit(path, func(old Keys) Keys { return append(Keys{NewKey()}, old...) })
}

// Retire removes all but the current key from the file. Call it only after
// Ring.Use has succeeded with that key at the head.
func Retire(path string) (Keys, error) {
	return edit(path, func(old Keys) Keys { return old[:1] })
}

func edit(path string, change func(Keys) Keys) (Keys, error) {
	keys, err := Load(path)
	if err != nil {
		return nil, err
	}
	// Replacing a symbolic link would leave the file that gets backed up without the new key.
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, err
	}
	keys = change(keys)
	return keys, keys.write(path, replace)
}

// replace keeps the file's owner, so that the daemon can still read a file that root rotated.
func replace(temporary, path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && int(owner.Uid) != os.Geteuid() {
		if err := os.Chown(temporary, int(owner.Uid), int(owner.Gid)); err != nil {
			return err
		}
	}
	return os.Rename(temporary, path)
}

// write makes the file appear whole and durable, or not at all.
func (keys Keys) write(path string, install func(temporary, path string) error) error {
	text := []byte(fileComment)
	for _, key := range keys {
		text = append(hex.AppendEncode(text, key[:]), '\n')
	}
	if len(text) > maxFileSize {
		return fmt.Errorf("master key file %s has too many keys: retire the old ones", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".master-key-*")
	if err == nil {
		defer os.Remove(f.Name())
		_, err = f.Write(text)
		err = errors.Join(err, f.Sync(), f.Close())
	}
	if err == nil {
		err = install(f.Name(), path)
	}
	if err == nil {
		err = syncDirectory(filepath.Dir(path))
	}
	if err != nil {
		return fmt.Errorf("write the master key file %s: %w", path, err)
	}
	return nil
}

func syncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
