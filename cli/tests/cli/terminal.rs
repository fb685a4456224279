//! What changes when the binary talks to a terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Child, Command};
use std::ptr::null_mut;

use crate::scratch::Scratch;

/// Starts `command` with both its outputs on a new terminal, and returns the other end of that.
fn on_a_terminal(mut command: Command) -> (Child, File) {
    let (mut ours, mut theirs) = (0, 0);
    let mut size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the pointers are valid or null, and on success both descriptors are new and ours alone.
    let (ours, theirs) = unsafe {
        assert_eq!(libc::openpty(&mut ours, &mut theirs, null_mut(), null_mut(), &raw mut size), 0);
        (File::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
    };
    command.env("TERM", "xterm").stdout(theirs.try_clone().unwrap()).stderr(theirs);
    (command.spawn().unwrap(), ours)
}

fn screen((mut child, mut terminal): (Child, File)) -> String {
    let mut bytes = Vec::new();
    // Linux reports the end of a terminal as an error.
    let _ = terminal.read_to_end(&mut bytes);
    child.wait().unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn colour_needs_a_terminal_and_no_no_color() {
    let scratch = Scratch::with_tape();
    for arguments in ["run f.bin", "run f.bin --at 1", "run --wrong"] {
        for (no_color, is_coloured) in [("", true), ("1", false)] {
            let mut command = scratch.command(arguments);
            command.env("NO_COLOR", no_color);
            let screen = screen(on_a_terminal(command));
            assert_eq!(screen.contains('\x1b'), is_coloured, "{screen:?}");
        }
        let piped = scratch.run(arguments);
        assert!(!(piped.out + &piped.err).contains('\x1b'));
    }
}

#[test]
fn binary_data_stays_off_a_terminal() {
    let scratch = Scratch::with_tape();
    assert!(screen(on_a_terminal(scratch.command("run f.bin --format npy"))).contains("-o FILE"));
}

#[test]
fn long_work_shows_its_progress() {
    let scratch = Scratch::with_tape();
    let (mut child, mut terminal) = on_a_terminal(scratch.command("run f.bin --at - -o out.csv"));
    let mut stdin = child.stdin.take().unwrap();
    let watcher = std::thread::spawn(move || {
        let (mut seen, mut byte) = (Vec::new(), [0]);
        while !seen.ends_with(b"points done") && terminal.read_exact(&mut byte).is_ok() {
            seen.push(byte[0]);
        }
        (seen, terminal)
    });
    for _ in (0..1200).take_while(|_| !watcher.is_finished()) {
        stdin.write_all(b"1,2\n").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    drop(stdin);
    let (seen, terminal) = watcher.join().unwrap();
    assert!(seen.ends_with(b"points done"));
    assert!(screen((child, terminal)).ends_with("\x1b[2K"), "the bar is cleared at the end");
}
