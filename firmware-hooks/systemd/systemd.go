// Package systemd tells the service manager how the daemon is doing, by the protocol of sd_notify(3).
package systemd

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// sendTimeout keeps a manager that doesn't read from holding up the daemon.
const sendTimeout = time.Second

// Manager is the service manager that started the process. The zero value is none, and ignores all it is told.
type Manager struct {
	socket   string
	watchdog time.Duration
}

// Connect finds the manager through the environment, and removes its variables, so that the
// programs which the daemon runs don't speak for it.
func Connect() Manager {
	take := func(name string) string {
		defer os.Unsetenv(name)
		return os.Getenv(name)
	}
	m := Manager{socket: take("NOTIFY_SOCKET")}
	microseconds, _ := strconv.ParseInt(take("WATCHDOG_USEC"), 10, 64) // absent: no watchdog
	if pid := take("WATCHDOG_PID"); m.socket != "" && (pid == "" || pid == strconv.Itoa(os.Getpid())) {
		m.watchdog = time.Duration(max(0, microseconds)) * time.Microsecond
	}
	return m
}

// Ready says that the start, or a reload, is complete.
func (m Manager) Ready() error { return m.send("READY=1") }

// Reloading says that a reload has begun. Ready ends it, whatever its outcome.
func (m Manager) Reloading() error {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return err
	}
	return m.send(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000))
}

// Stopping says that the daemon has begun to stop.
func (m Manager) Stopping() error { return m.send("STOPPING=1") }

// Status sets the line that `systemctl status` shows.
func (m Manager) Status(line string) error {
	return m.send("STATUS=" + strings.Join(strings.Fields(line), " "))
}

// Watchdog returns how long the manager waits for Feed before it kills the daemon, or 0 if it never does.
func (m Manager) Watchdog() time.Duration { return m.watchdog }

// Feed starts the watchdog's time again.
func (m Manager) Feed() error { return m.send("WATCHDOG=1") }

func (m Manager) send(message string) error {
	if m.socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", m.socket)
	if err == nil {
		defer conn.Close()
		err = conn.SetWriteDeadline(time.Now().Add(sendTimeout))
	}
	if err == nil {
		_, err = conn.Write([]byte(message))
	}
	if err != nil {
		return fmt.Errorf("notify systemd: %w", err)
	}
	return nil
}
