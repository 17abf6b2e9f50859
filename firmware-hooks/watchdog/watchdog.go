// Package watchdog works a hardware watchdog, which resets the machine unless it is fed.
package watchdog

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// magicClose, written just before closing, tells the driver that the silence to come is meant.
const magicClose = "V"

// Device is an armed watchdog.
type Device struct {
	file *os.File
	// Timeout is how long it waits for Feed, or 0 if its driver doesn't say.
	Timeout time.Duration
}

// Arm opens a watchdog, which starts it, and asks for a timeout. The driver may choose another.
func Arm(path string, timeout time.Duration) (*Device, error) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("another program, such as systemd with RuntimeWatchdogSec, holds the watchdog %s", path)
	} else if err != nil {
		return nil, fmt.Errorf("open the watchdog: %w", err)
	}
	// Some drivers have a fixed timeout, so what counts is the one that is read back.
	_ = unix.IoctlSetPointerInt(int(file.Fd()), unix.WDIOC_SETTIMEOUT, int(timeout/time.Second))
	seconds, _ := unix.IoctlGetUint32(int(file.Fd()), unix.WDIOC_GETTIMEOUT)
	return &Device{file, time.Duration(seconds) * time.Second}, nil
}

// Feed starts the timeout again.
func (d *Device) Feed() error {
	_, err := d.file.WriteString(".")
	return err
}

// Disarm stops the watchdog, unless the kernel was built or started with nowayout.
func (d *Device) Disarm() error {
	_, err := d.file.WriteString(magicClose)
	return errors.Join(err, d.file.Close())
}
