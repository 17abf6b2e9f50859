// Package trial writes the configuration that `basalt serve` uses when there is none.
package trial

import (
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
)

//go:embed basalt.toml.in
var template string

// Write creates a configuration with fresh keys, that only its owner can read.
func Write(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	limit := new(big.Int).Exp(big.NewInt(10), big.NewInt(20), nil)
	id, err := rand.Int(rand.Reader, limit)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, template, rand.Text(), id, rand.Text()[:20], (rand.Text() + rand.Text())[:40])
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
