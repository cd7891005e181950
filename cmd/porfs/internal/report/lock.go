package report

import (
	"fmt"
	"io"
	"time"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/operation"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
	"github.com/porfs/porfs/cmd/porfs/internal/units"
	"github.com/porfs/porfs/fs"
)

func period(seconds float64) *units.Duration {
	return new(units.Duration(seconds * float64(time.Second)))
}

// LockPrice writes what a lock takes.
func LockPrice(w io.Writer, r operation.LockResult) {
	Field(w, "lock", fmt.Sprintf("for %v, in %s mode", period(float64(r.Seconds)), r.Mode))
	Field(w, "objects", fmt.Sprintf("%s with %s; each takes one request now, and again every %v",
		ui.Count(r.Objects, "object"), ui.Bytes(r.Bytes), period(r.ExtendSeconds)))
	Field(w, "price", fmt.Sprintf("about %s now and %s a month, if all stores charged as S3 Standard does", dollars(r.Dollars), dollars(r.Monthly)))
	Field(w, "deleting", fmt.Sprintf("what is deleted stays for up to %v, at up to %s for each GiB", period(1.25*float64(r.Seconds)), dollars(r.PerDeletedGiB)))
	for _, reason := range r.Unlocked {
		Field(w, "left out", reason)
	}
}

// Lock writes until when a volume is protected.
func Lock(w io.Writer, r operation.LockResult) {
	fmt.Fprintf(w, "All that the volume now holds is protected until %s.\n", localTime(r.Until))
	fmt.Fprintln(w, "A mount extends that in time. Without one, run 'porfs lock' or 'porfs audit run' before then.")
}

func describeLock(l *audit.LockStatus) string {
	text := "not protected yet"
	if !l.Until.IsZero() {
		text = "protected until " + localTime(l.Until)
	}
	text += fmt.Sprintf(" (for %v, in %s mode)", period(float64(l.Seconds)), l.Mode)
	if l.Warning != "" {
		text += "; but " + l.Warning
	}
	return text
}

func gcVersions(w io.Writer, v fs.VersionsReport, dryRun bool) {
	fmt.Fprintln(w, "In a store that locks objects, that only hides them until their locks run out.")
	if dryRun {
		fmt.Fprintf(w, "Hidden so far: %s in %s.\n", ui.Bytes(v.LockedBytes), ui.Count(v.Locked, "version"))
		return
	}
	fmt.Fprintf(w, "Destroyed %s in %s. Still locked: %s in %s.\n",
		ui.Bytes(v.DestroyedBytes), ui.Count(v.Destroyed, "hidden version"), ui.Bytes(v.LockedBytes), ui.Count(v.Locked, "version"))
}

// Rewind writes what a rewind has done, or would do.
func Rewind(w io.Writer, r fs.RewindReport) {
	restored, hid := "Brought back", "hid"
	if r.DryRun {
		restored, hid = "Would bring back", "hide"
	}
	fmt.Fprintf(w, "%s %s with %s, and %s %s from after %s.\n",
		restored, ui.Count(r.Restored, "object"), ui.Bytes(r.RestoredBytes), hid, ui.Count(r.Hidden, "object"), localTime(r.AsOf))
	if r.Head != "" {
		fmt.Fprintf(w, "The volume was then at head %s, of %s.\n", r.Head, localTime(r.HeadTime))
	} else {
		fmt.Fprintf(w, "The volume did NOT open at that time: %s.\n", ui.Text(r.Problem))
	}
	if r.Missing != "" {
		fmt.Fprintf(w, "Data was ALREADY MISSING from this store at that time: %s. Try an earlier time.\n", ui.Text(r.Missing))
	}
	if len(r.Rivals) > 0 {
		fmt.Fprintln(w, "The configuration has changed since then, and the later passphrase, key and lock PREVAIL wherever one of the stores below is used.")
		fmt.Fprintln(w, "Rewind those that the volume had at that time too.")
		list(w, "The stores that hold a later configuration, or could not be asked", r.Rivals, len(r.Rivals))
	} else if r.Reconfigured {
		fmt.Fprintln(w, "The configuration has changed since then. The rewind brings back the passphrase, the key, the lock, the stores and the settings of that time.")
		list(w, "The stores that were added since, and that it takes OUT of the volume without emptying them", r.LeftOut, len(r.LeftOut))
	}
	if r.NoLock {
		fmt.Fprintln(w, "The volume had no lock at that time, and has none after the rewind until you run 'porfs lock --for TIME'.")
	}
	if r.DryRun {
		fmt.Fprintln(w, "This was a dry run. Nothing has been changed.")
		return
	}
	if r.Restored+r.Hidden > 0 {
		fmt.Fprintf(w, "To undo this, rewind with --as-of %s.\n", r.Undo.Local().Format(time.RFC3339Nano))
	}
	if r.Unlocked {
		fmt.Fprintln(w, "The store has refused to lock what was brought back. 'porfs audit run' tries again.")
	}
	if r.Head != "" && r.Missing == "" {
		fmt.Fprintln(w, "Next, run 'porfs audit run --full'. A machine that has seen a later state needs --accept-rollback once.")
	}
	if r.Reshaped {
		fmt.Fprintln(w, "One that has seen the later key, parity or format must start afresh: move the volume's state folder away there.")
	}
	list(w, "The volume's other stores, which are as they were", r.Others, len(r.Others))
}
