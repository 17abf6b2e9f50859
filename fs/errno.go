package fs

import (
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/filelock"
)

// status is the one place where the core's errors become errnos. An errno carries no
// words, so the cause goes to the log where the user could not guess it.
func (f *fileSystem) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	number := errno(err)
	if number == syscall.EIO {
		f.log.Error("a request to the mount failed", "error", err)
	} else if number == syscall.EPERM || errors.Is(err, fault.InvalidBucketName) {
		f.logRefusal(number, err)
	}
	return fuse.Status(number)
}

// A mount logs a few refusals at once and then one a minute, so that a program which
// keeps trying can't flood the log.
const (
	refusalBurst    = 10
	refusalInterval = time.Minute
)

func (f *fileSystem) logRefusal(number syscall.Errno, err error) {
	if reason, ok := errors.AsType[*fault.Error](err); ok && f.refusals.Allow() {
		f.log.Info("the mount refused a request", "errno", number.Error(), "reason", reason.Message)
	}
}

func errno(err error) syscall.Errno {
	switch fault.CodeOf(err) {
	case fault.Full:
		return syscall.ENOSPC
	case fault.Quota, fault.TooManyBuckets:
		return syscall.EDQUOT
	case fault.ReadOnly:
		return syscall.EROFS
	case fault.Denied, fault.NotAllowed, fault.KeyRequired, fault.KeyMismatch:
		return syscall.EACCES
	case fault.Locked, fault.Compliance, fault.ComplianceClass, fault.NotPermitted, fault.BucketState:
		return syscall.EPERM
	case fault.KeyUnavailable:
		return syscall.ENOKEY
	case fault.Archived:
		return syscall.ENOMEDIUM
	case fault.InvalidArgument, fault.InvalidRequest, fault.InvalidTag, fault.Malformed, fault.InvalidBucketName:
		return syscall.EINVAL
	case fault.TooLarge:
		return syscall.EFBIG
	case fault.MetadataTooLarge:
		return syscall.E2BIG
	case fault.NameTooLong:
		return syscall.ENAMETOOLONG
	case fault.NoSuchBucket, fault.NoSuchKey, fault.NoSuchVersion:
		return syscall.ENOENT
	case fault.Exists, fault.BucketExists, fault.BucketOwned:
		return syscall.EEXIST
	case fault.NotEmpty, fault.BucketNotEmpty:
		return syscall.ENOTEMPTY
	case fault.NotDirectory:
		return syscall.ENOTDIR
	case fault.IsDirectory:
		return syscall.EISDIR
	case fault.CrossDevice:
		return syscall.EXDEV
	case fault.NotSupported:
		return syscall.EOPNOTSUPP
	case fault.NoAttribute:
		return syscall.ENODATA
	case fault.NoData:
		return syscall.ENXIO
	case fault.TooManyLinks:
		return syscall.EMLINK
	case fault.Stale:
		return syscall.ESTALE
	case fault.WouldBlock, fault.SlowDown:
		return syscall.EAGAIN
	default:
		return waitErrno(err)
	}
}

func waitErrno(err error) syscall.Errno {
	switch {
	case errors.Is(err, filelock.ErrHeld):
		return syscall.EAGAIN
	case errors.Is(err, filelock.ErrDeadlock):
		return syscall.EDEADLK
	case errors.Is(err, filelock.ErrInterrupted), errors.Is(err, errInterrupted):
		return syscall.EINTR
	case errors.Is(err, filelock.ErrTooMany):
		return syscall.ENOLCK
	case errors.Is(err, files.ErrTooManyOpen):
		return syscall.ENFILE
	default:
		return syscall.EIO
	}
}
