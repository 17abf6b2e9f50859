package keyring

import (
	"errors"
	"slices"
)

// Parse reads the text of a key file.
func Parse(text []byte) (Keys, error) { return parse(text) }

// Fingerprints names the keys, in their order.
func (keys Keys) Fingerprints() (names []string) {
	for _, key := range keys {
		names = append(names, key.String())
	}
	return names
}

// Prefer returns the keys with the one that has a fingerprint first, if it is among them.
func (keys Keys) Prefer(fingerprint string) Keys {
	i := slices.Index(keys.Fingerprints(), fingerprint)
	if i <= 0 {
		return keys
	}
	return slices.Concat(keys[i:i+1], keys[:i], keys[i+1:])
}

// With returns the keys, and after them those of the others that they lack.
func (keys Keys) With(others ...Key) Keys {
	all := slices.Clone(keys)
	for _, key := range others {
		if !slices.Contains(all, key) {
			all = append(all, key)
		}
	}
	return all
}

// Edit changes a key file, whole and durably, and returns what it then holds. It writes nothing if the keys stay the same.
func Edit(path string, change func(Keys) Keys) (Keys, error) {
	keys, err := Load(path)
	if err != nil {
		return nil, err
	}
	switch changed := change(slices.Clone(keys)); {
	case len(changed) == 0:
		return nil, errors.New("a key file can't be left without a key")
	case slices.Equal(changed, keys):
		return keys, nil
	}
	return edit(path, change)
}
