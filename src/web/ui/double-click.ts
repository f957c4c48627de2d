/**
 * Keeps the second half of a double click from hitting whatever has moved under the pointer:
 * the next row of a list, or a button of the dialog that the first half opened.
 */

/** The time that systems usually allow between the two clicks of a double click. */
const SETTLE_MS = 500;

let firstControl: Element | null = null;
let timer = 0;

addEventListener(
  'click',
  (event) => {
    // A click made by a script or the keyboard has a click count of 0.
    if (event.detail === 0) return;
    const control = (event.target as Element).closest('button, a');
    if (event.detail === 1) firstControl = control;
    else if (control && control !== firstControl) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  { capture: true },
);

/**
 * Makes the buttons that act at once ignore the pointer for a moment, because their list may just have moved.
 * This covers the repeated clicks and taps that the browser does not count as double.
 */
export function pauseActions(): void {
  document.body.classList.add('settling');
  clearTimeout(timer);
  timer = window.setTimeout(() => document.body.classList.remove('settling'), SETTLE_MS);
}
